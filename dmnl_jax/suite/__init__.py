"""`dmnl suite`: scores any agent in a fixed set of named environments, which it calls worlds."""
