from nmservice.cli import main

main()
