from cgpo_framework.cli.app import main

main()
