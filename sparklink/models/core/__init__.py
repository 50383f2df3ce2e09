"""What every model is made of: its input and output, the layout of links, the parameters, and the pilot's EM."""
