"""The Gibbs measure of a crystal's displacements: from a trajectory to independent configurations."""
