name: aime
