from hybrid.cli import program

program()
