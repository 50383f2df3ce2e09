"""What the models of independent pairs share: Fellegi and Sunter's mixture, and its EM."""
