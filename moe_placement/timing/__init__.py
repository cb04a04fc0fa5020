"""How long things take: the model of time, and where its prices come from."""
