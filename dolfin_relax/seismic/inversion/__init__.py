"""The misfit on the grid, and the stages that lower it."""
