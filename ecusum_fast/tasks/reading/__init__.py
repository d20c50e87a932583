"""Input as editors and other programs really write it: text, JSON and chat messages."""
