"""The server's side of the sweep: handing out pairs, holding their results, learning from them."""
