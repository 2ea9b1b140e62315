"""The compiled ground floor: arithmetic, random stream, bound repair and the Run."""
