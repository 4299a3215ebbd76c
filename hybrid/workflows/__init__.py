"""The public functions, as the commands and scripts call them."""
