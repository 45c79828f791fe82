"""The families of models, one a folder."""
