"""Cox's model with the lasso, ridge or elastic-net penalty."""
