// A disk with a slot attached, and a small hole off its centre.
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 1};
Rectangle(2) = {0, -0.55, 0, 2.4, 1.1};
BooleanUnion(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
Disk(4) = {-0.45, 0.3, 0, 0.15};
BooleanDifference(5) = {Surface{3}; Delete;}{Surface{4}; Delete;};
Mesh.MeshSizeMax = 0.12;
Mesh.MeshSizeFromCurvature = 16;
Mesh.ElementOrder = 2;
