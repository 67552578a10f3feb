name: known_symbols
