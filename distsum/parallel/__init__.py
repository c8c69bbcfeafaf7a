"""Everything that ranks do together. The only importer of mpi4py."""
