"""The radio model: gains in, utility tables and finished grants out."""
