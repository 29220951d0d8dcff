"""What figures share: their look, their panels and their margins."""
