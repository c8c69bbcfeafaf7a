"""Finding and refining certificates: of infeasibility, of unboundedness and of optimality."""
