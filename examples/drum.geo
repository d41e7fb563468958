// A drumhead with a small, heavier patch off its centre. To remake drum.msh:  gmsh -2 drum.geo
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 1};
Disk(2) = {-0.35, 0.3, 0, 0.22};
BooleanFragments{ Surface{1}; Delete; }{ Surface{2}; Delete; }

Physical Surface("patch") = {2};
Physical Surface("skin") = {3};
Physical Curve("rim") = CombinedBoundary{ Surface{2, 3}; };

Mesh.MeshSizeMin = 0.15;
Mesh.MeshSizeMax = 0.15;
Mesh.ElementOrder = 3;  // curved cells, which elements of a higher degree follow
Mesh.HighOrderOptimize = 1;
