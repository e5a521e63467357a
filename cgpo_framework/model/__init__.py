"""Problems and policies as expression graphs, and the readers of those graphs."""
