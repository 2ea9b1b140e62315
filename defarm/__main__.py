from defarm.cli import run

run()
