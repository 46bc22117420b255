// An annulus, with smaller cells towards its hole.
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 100};
Disk(2) = {0, 0, 0, 1};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
Field[1] = MathEval;
Field[1].F = "Min(0.2 + 0.2*Sqrt(x^2 + y^2), 6)";
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
