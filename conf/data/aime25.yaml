name: aime25
