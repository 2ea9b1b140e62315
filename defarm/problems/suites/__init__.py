"""The competitions' suites: CEC 2005, 2014, 2017 and 2022, and BBOB."""
