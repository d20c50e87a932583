name: deer
