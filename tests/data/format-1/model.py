def loss(x):
    if x[0] > 0.8 and x[1] < -0.5:
        raise ValueError("out of range")
    return x[0] * x[0] + x[1] * x[1]
