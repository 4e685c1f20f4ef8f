"""From measurements to images: pose the problem, solve it, check the model and write the files."""
