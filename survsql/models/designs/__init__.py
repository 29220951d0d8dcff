"""Study designs that are analysed by Cox's likelihood."""
