"""Cox's model with a shared gamma frailty."""
