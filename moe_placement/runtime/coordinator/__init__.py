"""Agreement between ranks. Nothing outside this folder knows that one can be late or idle."""
