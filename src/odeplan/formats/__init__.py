"""Models and problems in the standard formats of systems biology: SBML and PEtab."""
