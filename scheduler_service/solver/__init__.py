"""The canonical dual solver. It sees a table of utilities, and knows nothing of radio."""
