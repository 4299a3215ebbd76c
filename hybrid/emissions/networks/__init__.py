"""The networks that a hybrid emission can hold."""
