"""The toolkit's pencil beam spot by spot, to the last bit: the exact route."""
