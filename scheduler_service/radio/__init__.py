"""What a grant carries and costs on `ideal`, `lte` and `nr`: one scalar worth, and the screen over it."""
