"""The lowest layer, all compiled: arithmetic, random stream, bound repair and the Run."""
