"""Forward and back projection, and sensitivity images."""
