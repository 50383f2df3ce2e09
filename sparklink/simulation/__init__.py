"""Made-up files of people, with the truth of who is who."""
