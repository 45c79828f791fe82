"""The Lee-Carter models of Pedroza and of Czado, Delwarde and Denuit."""
