"""The schemes. Each is one object that says how to encode, whom to ask, how to judge and how to assemble."""
