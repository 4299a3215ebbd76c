"""Text, numbers, lexicons, guessed pronunciations, n-grams and grammars."""
