"""Labels as groups: their joint law, their effects on the other columns, and vines given them."""
