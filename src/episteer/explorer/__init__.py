"""The explorer: a local web page on which the curves follow the sliders."""
