"""Abaqus and CalculiX input files. meshio misplaces their instances and loses their sets."""
