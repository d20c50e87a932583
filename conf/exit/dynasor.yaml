name: dynasor
