from defarm.cli import main

main()
