"""What a study is: plain data that can be checked, printed and saved. Nothing here solves."""
