"""The papers' trees. `engine` is the way in, and `nodes` lays a tree out for reading."""
