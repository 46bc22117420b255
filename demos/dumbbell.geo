// Two disks that are joined by a narrow channel.
neck = 0.3;
SetFactory("OpenCASCADE");
Disk(1) = {-1.4, 0, 0, 1};
Disk(2) = {1.4, 0, 0, 1};
Rectangle(3) = {-1, -neck/2, 0, 2, neck};
BooleanUnion{Surface{1}; Delete;}{Surface{2, 3}; Delete;}
Mesh.MeshSizeMax = 0.15;
