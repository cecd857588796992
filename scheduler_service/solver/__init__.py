"""The canonical dual solver. It sees the candidates that a screen hands it, and knows nothing of radio."""
