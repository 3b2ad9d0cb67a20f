"""How often each method makes a false claim, over a grid of null designs."""
