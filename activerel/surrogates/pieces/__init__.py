"""A margin that is made of smooth pieces, none of which is known."""
