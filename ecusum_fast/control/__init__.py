"""Control decides what happens to a transcript, whichever back end draws its tokens."""
