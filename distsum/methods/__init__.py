"""The solution methods. A method never touches a file."""
