from pvray.cli.main import main

main()
