"""An atmosphere integrated by Dinosaur, shared by the simulator and the hybrid model's core."""
