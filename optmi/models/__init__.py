"""Ready-made models, written with the public interface only."""
