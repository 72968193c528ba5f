from powerbandit.cli import main

main()
