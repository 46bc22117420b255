"""From the mesh to the PDE: showing that the PDE itself has exactly the solutions that a fine mesh has."""
